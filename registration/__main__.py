from registration.cli.main import script

script()
