import torch

from gpmm_torch.training.rows import every_row, replaced, taken, where_true


def test_all_the_rows_are_passed_on_without_a_copy():
    whole, part = torch.zeros(3), torch.ones(3)
    rows = where_true(whole == 0)
    assert rows.tolist() == [0, 1, 2] and taken(whole, rows) is whole and replaced(whole, rows, part) is part


def test_other_rows_are_picked_even_if_they_are_as_many_or_the_first():
    whole = torch.tensor([5, 6, 7])
    assert taken(whole, torch.tensor([2, 0, 0])).tolist() == [7, 5, 5]
    assert taken(whole, every_row(2, whole.device)).tolist() == [5, 6]
    assert replaced(whole, where_true(whole != 6), torch.tensor([0, 1])).tolist() == [0, 6, 1]
    assert whole.tolist() == [5, 6, 7]
