"""Fine-tuning: the loss, the optimizer and the back ends."""
