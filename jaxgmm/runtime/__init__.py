"""What is there only because of JAX and XLA: compiling, tracing users' functions, LAPACK and threads."""
