"""What builds the site, and keeps the manual's outputs true."""
