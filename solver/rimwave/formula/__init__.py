"""The formula language: grammar, calculus and evaluation. It knows no case."""
