"""The part of the Python API that takes and gives pandas objects. Only this imports pandas."""
