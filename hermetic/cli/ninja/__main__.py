from hermetic.cli.ninja import main

main()
