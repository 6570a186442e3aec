"""What a spec implies: figures, graphs, simulated peers and generated code."""
