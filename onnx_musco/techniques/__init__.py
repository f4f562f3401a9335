"""The ways to make a model cheaper. Each proposes steps and applies them; none picks a winner."""
