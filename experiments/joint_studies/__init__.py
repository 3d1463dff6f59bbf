"""The joint model beside the paper's. These write the tables of docs/joint_studies.md."""
