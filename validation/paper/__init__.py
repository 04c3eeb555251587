"""The figures and claims of Swanson and Wingreen, from the public interface."""
