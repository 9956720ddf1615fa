from habsmc.cli.commands import app

app(prog_name="habsmc")
