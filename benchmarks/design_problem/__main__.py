from benchmarks.design_problem.trials import main

main()
