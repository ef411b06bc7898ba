"""The objective as one block sees it, and its curvature there."""
