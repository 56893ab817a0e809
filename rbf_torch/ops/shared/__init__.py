"""What the reference operations and the fused back ends both use."""
