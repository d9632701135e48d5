from otfs_link.cli import main

main()
