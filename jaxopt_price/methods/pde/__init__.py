"""One grid solver in small parts. Arrays are (node, contract) unless they say otherwise."""
