"""Image folders, arrays, labels and generated samples."""
