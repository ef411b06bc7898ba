"""What is known of a linear map: bounds proven from its structure, stated by a user, or estimated."""
