"""Polymers that share a finite pool of monomers, at one site or two."""
