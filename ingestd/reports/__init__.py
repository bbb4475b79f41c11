"""What people take away from the catalogue, in the same words on the page and in a terminal."""
