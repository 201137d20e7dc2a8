"""Yu and Neely's dual subgradient and virtual-queue methods."""
