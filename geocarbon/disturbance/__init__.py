"""Years of forest loss from yearly satellite series and from ready maps."""
