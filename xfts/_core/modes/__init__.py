"""The modes of a series: lag products, the kernel and its solvers."""
