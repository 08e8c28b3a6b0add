from secant._cli import main

main(prog_name="secant")
