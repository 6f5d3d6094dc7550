from iontomo.applets.viewer import main

main()
