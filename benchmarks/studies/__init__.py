"""The parts of the simulation studies, which benchmarks/simulations.py runs."""
