"""`scripts/gpu`: is jaxspec right on a GPU, and how quick is it there?"""
