"""Small tools that every layer uses. None of them knows anything of traits or trees."""
