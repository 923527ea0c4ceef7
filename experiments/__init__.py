"""Studies and benchmarks. They use the public interface only, and are not in the wheel."""
