from benchmarks.goals.trials import main

main()
