"""What the models share: the command line, image files, blurs, figures and comparisons."""
