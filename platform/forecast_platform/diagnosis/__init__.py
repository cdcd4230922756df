"""The checks behind `platform doctor`: one module for each thing that a command depends on."""
