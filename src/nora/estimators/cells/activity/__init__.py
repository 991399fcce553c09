"""What is read from the whole recording, once its batches are joined: baseline, ΔF/F and spikes."""
