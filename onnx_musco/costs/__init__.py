"""What layers and plans cost: in MACs, in parameters, or in measured seconds."""
