from shadowgram.cli import main

main()
