"""The main job: its project file, its checks and its run."""

# What a worker process imports before it takes a task of a run.
TASK_MODULES = ("geocarbon.lidar.survey", "geocarbon.pipeline.blocks", "geocarbon.outputs.folder")
