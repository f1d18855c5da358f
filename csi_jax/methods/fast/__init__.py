"""The default recipe: its signature of a channel, its encoder, and how that is trained."""
