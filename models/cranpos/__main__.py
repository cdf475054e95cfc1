from cranpos.cli import main

main()
