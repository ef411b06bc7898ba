"""From pylops trees to a few primitives, with facts and fast application."""
