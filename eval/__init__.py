"""The paper's figures, the benchmark and the tables of the manual."""
