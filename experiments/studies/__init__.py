"""How well the answers hold up. Each part writes the tables of its page in docs/evidence."""
