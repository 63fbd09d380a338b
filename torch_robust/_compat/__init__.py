"""What keeps the objects that earlier releases stored loadable."""
