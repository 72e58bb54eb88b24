from benchmarks.profiles.trials import main

main()
