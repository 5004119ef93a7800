from copjm.cli.main import main

main()
