"""What the machine offers: files, folders of packs, locks, free space, threads, the mount table."""
