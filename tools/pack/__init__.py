"""The verifier's pack: one folder with a result, all that it rests on, and a script that checks it."""
