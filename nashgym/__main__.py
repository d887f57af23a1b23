from nashgym.cli import main

main()
