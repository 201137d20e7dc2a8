"""What the user states and gets back."""
