"""Small linear algebra and XLA helpers. They know nothing of panels or of the model."""
