"""What every folder needs: checks, arrays, threads, timing and facts about the machine."""
