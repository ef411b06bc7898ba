"""The same model over pylops-mpi: each rank rewrites it as a local model. Nothing here imports MPI by itself."""
