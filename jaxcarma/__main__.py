from jaxcarma.cli import run

run()
