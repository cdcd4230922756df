from forecast_platform.cli import main

main()
