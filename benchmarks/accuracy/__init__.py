"""How often the verdict is right, on made-up damage and on data that is whole but odd."""
