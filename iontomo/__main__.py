from iontomo.cli import main

main()
