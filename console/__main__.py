from regimewatch.console.cli import main

main()
