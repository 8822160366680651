from rimwave.cli import main

main()
