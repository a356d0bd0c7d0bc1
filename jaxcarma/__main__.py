from jaxcarma.cli import main

main()
