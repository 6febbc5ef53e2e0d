from bayes_reperr.cli import main

main()
